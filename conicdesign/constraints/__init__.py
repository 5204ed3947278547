"""What a design must respect: one small class per constraint."""
