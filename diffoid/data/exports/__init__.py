"""The downloads of meters and portals that are known by name."""
