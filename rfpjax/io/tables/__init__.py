"""The one way to read a table. `read` holds the rule, and each of its steps is a module:

1. `text` or `workbook` cuts the file into `cells`. `sizes` and `skim` first refuse one that is too large.
2. `exports` makes one line of a survey's header, `titles` finds where the table starts, and `header` gives its columns.
3. `roles` says what each column is for: names, choices, ranks or something else.
4. `layouts` tests each layout against those columns, and stops unless one alone fits.
5. `extras` stops at what stands beside the data, and `responses` keeps one row for each agent.
6. `grid` reads cells that are numbers, and `wishes` cells that name items.
7. `sense` checks which end is best.

`words` holds every word that is known, and `signs` the tests that tell labels from data where both are numbers.
"""
