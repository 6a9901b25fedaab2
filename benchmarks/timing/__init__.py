"""The cases of `doors.py`. Each yields its door, its peer, and three times: cold, warm, theirs."""
