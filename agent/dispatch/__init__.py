"""Every way in makes a call, every way of running code is a replica, and a pool matches the two."""
