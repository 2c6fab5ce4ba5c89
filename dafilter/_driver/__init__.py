"""The cycle driver. It knows models, operators and filters only through their interfaces."""
