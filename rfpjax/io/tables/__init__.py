"""The one way to read a table. `read` runs these steps:

1. `text` or `workbook` cuts the file into cells.
2. `titles` finds where the table starts, and `header` gives its columns. Both know a header by the tests in `lines`.
3. `roles` says what each column is for: names, choices, ranks or something else.
4. Each module of `layouts` tests its layout against those columns, and `layouts.choose` stops unless one alone fits.
5. `agents` settles the names and repeated responses, and the layout reads its cells.

`words` holds every word that is known, and `doubts` the tests for numbers that may be labels.
`sizes` refuses a large file before its cells are made.
"""
