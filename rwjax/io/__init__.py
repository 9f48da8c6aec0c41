"""Users' tables in, and results out. Everything in a user's file is either used or reported, in `account.py`.

A file passes through `text.py` and `sheets.py`, which give rows of text; `tables.py`, which finds the header;
`cells.py` and `pieces.py`, which give columns with units; and `joining.py`. `measurements.py` and `coordinates.py` are
the readers that drive these. Results are stored by `results.py` and `export.py`, and compared by `comparison.py`.

These words recur. A *role* is what a column is read as, such as time, x, value or track. A *piece* is one file or
sheet. The *head* of a table is its first rows, which are looked at before the rest is read. Rows are numbered from 1,
as in the file, and columns from 0.
"""
