"""What all readers of users' files share: text and tables, damage, and MNE's warnings."""
