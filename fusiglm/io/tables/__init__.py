"""The one reader and writer of tables, whatever their delimiter, encoding or number format."""
