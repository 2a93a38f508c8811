"""What does each protected group pay and claim?"""
