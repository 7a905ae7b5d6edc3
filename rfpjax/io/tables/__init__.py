"""The one way to read a table. `read` runs these steps:

1. `text` or `workbook` cuts the file into cells.
2. `header` finds the header, and gives the columns below it.
3. `roles` says what each column is for: names, choices, ranks or something else.
4. Each module of `layouts` tests its layout against those columns, and `layouts.choose` stops unless one alone fits.
5. `agents` settles the names and repeated responses, and the layout reads its cells.

`words` holds every word that is known, and `doubts` the tests for numbers that may be labels.
"""
