"""How marked functions become machine code. Nothing here is needed to read or write them."""
