"""Users' tables to clean, labelled blocks. Start reading at prepare.py."""
