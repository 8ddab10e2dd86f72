"""What `asyncfl.ptbfla` and `asyncfl.mptfla` share.

A PtbFla is a handle on a Node that lives in a thread of its own (member.py), so that peers are served while
the program computes or sits in input(). Its callbacks are sent back to the caller's thread (calls.py).
Nodes find each other through node 0 (joining.py).
"""
