"""What the steps on Spark share: typed columns, Arrow tables in and out, and passes over the rows."""
