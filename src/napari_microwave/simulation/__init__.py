"""The forward operator: predicted data and their derivatives, for plane waves and for scans."""
