"""Networks and fleets with known truth."""
