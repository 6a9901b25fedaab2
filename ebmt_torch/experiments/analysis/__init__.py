"""Why one system wins: the figures beyond a table of scores."""
