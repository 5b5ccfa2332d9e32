package assent.client;

/** No transaction manager could serve the request, and it started nothing. */
public final class UnavailableException extends AssentException {
    private static final long serialVersionUID = 1;

    UnavailableException(String message) {
        super(message, null);
    }

    @Override
    public boolean isRetryable() {
        return true;
    }
}
