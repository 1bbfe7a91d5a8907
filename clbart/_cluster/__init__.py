"""Ray: starting or joining it, the pool of actors, and running chains on them."""
