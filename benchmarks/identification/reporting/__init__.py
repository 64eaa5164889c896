"""A fit in warnings, notes, tables and plots."""
