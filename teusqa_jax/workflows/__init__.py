"""Host code that checks input, hands the pure core to the executor, and builds results."""
