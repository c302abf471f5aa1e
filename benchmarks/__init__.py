"""`make bench`. Each section times its contenders in turn within one run, and gives a table of ratios."""
