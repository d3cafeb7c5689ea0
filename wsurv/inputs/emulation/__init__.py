"""``emulate=``: from people's rows to the copies of a target trial."""
