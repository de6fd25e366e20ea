"""The analyses that go with a prior event rate ratio."""
