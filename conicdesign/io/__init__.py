"""Files: tables in, tables and archives out."""
