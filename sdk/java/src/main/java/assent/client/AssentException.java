package assent.client;

/** The base of this library's exceptions. */
public abstract class AssentException extends RuntimeException {
    private static final long serialVersionUID = 1;

    AssentException(String message, Throwable cause) {
        super(message, cause);
    }

    /** Returns whether nothing has committed, and the work may succeed in a new transaction. */
    public boolean isRetryable() {
        return false;
    }
}
