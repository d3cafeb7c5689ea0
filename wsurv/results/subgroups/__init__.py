"""The effect within subgroups, and the test that it is the same in all."""
