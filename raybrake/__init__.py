"""raybrake"""
