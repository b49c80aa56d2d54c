"""What a posterior says: its peaks, their images under the symmetries, and credible regions."""
