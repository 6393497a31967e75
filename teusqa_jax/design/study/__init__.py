"""Plan a study: which protocol meets a target of error in a given time, and with how many subjects."""
