"""The solver for a star of ellipsoids: problem (6), with acceleration and optimality certificates.

A star is a design in which one block, the hub, is at one end of every link. `operator` applies the
matrices Q_b, `ascent` iterates (12), `certificate` bounds the maximum, and `solver` combines them.
"""
