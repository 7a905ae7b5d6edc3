"""Each layout has two tests, which take the columns' roles and give every way in which the layout fits them.

`by_headings` fits a layout that the headings name, in English. `by_cells` fits one that only the cells allow, and is
tried if no heading names any. `choose` runs them. `clues` holds what they ask of a group of columns, and
`odds` the rules that tell ranks from the numbers of items.
"""
