"""What is learned from the ensemble and the innovations: inflation and localisation."""
