"""Step 3: cells become seconds (`times.read_times`), and degrees or metres (`positions.read_positions`)."""
