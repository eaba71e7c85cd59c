"""The order in which a run reads its stores."""
