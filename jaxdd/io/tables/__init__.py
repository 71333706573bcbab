"""Text tables and workbooks, as people and programs save them."""
