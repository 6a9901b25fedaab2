"""The records that training runs leave, and the tables that are made from them."""
