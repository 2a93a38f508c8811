"""Reads files and tables, in whatever form people save them, into Spark DataFrames with typed columns."""
