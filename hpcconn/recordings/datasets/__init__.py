"""Which files belong to a subject, and the tables that users keep beside them."""
