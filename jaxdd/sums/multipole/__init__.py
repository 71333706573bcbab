"""The energy in the infinite medium in N log N, by the fast multipole method on a k-d tree.

Close groups of dislocations meet pair by pair, and distant ones through their moments.
"""
