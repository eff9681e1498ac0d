"""Reference cells, and the functions and integration rules that live on them."""
