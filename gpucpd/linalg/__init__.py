"""Small dense linear algebra, over any leading axes and with no read from the device."""
