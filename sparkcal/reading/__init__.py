"""Files and tables, as people save them, to Spark DataFrames."""
