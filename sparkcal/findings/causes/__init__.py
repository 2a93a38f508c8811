"""Why is the model wrong? Its spread, its detail, a single column, or shocks."""
