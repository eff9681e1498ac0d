"""The finite element core, which knows no physics: spaces, forms, assembly, terms, systems and constraints."""
