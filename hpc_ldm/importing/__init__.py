"""From the files of users' own solvers to a dataset."""
