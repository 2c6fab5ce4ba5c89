"""KME-dynamics, the flow of Wang and Nüsken (2024)."""
