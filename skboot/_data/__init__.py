"""Hand out rows by position or in chunks, whatever holds them."""
