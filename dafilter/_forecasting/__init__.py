"""The kinds of model that users build on, and the forecast of whole members."""
