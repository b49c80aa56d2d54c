"""Users' files: tables of counts, specs and exported sessions. docs/cli.md lists their forms.

A reader raises `InvalidInputError` whose field is the place, such as `data.csv, line 3`.
"""
