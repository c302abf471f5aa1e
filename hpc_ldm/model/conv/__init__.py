"""The paper's model: a convolutional autoencoder around a convolutional neural ODE."""
