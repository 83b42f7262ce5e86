"""The data and the models of ``suite=small``. Stored results depend on every line of them."""
