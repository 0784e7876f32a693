"""The processes that run tasks, and how a run goes on without those that die or fall silent."""
