/** The rows and the arithmetic of examples/totals.rs. It is a POJO, so Flink does not fall back on Kryo. */
public final class Purchase {
    private static final Json<Purchase> PURCHASES = new Json<>(Purchase.class);
    private static final Json<Total> TOTALS = new Json<>(Total.class);

    public String customer;
    public long cents;

    public static final class Total {
        public String customer;
        public long purchases;
        public long cents;

        byte[] toJson() {
            return TOTALS.write(this);
        }
    }

    static Purchase fromJson(byte[] json) {
        return PURCHASES.read(json);
    }

    /** The total after this purchase, given that before it. */
    Total after(long purchasesBefore, long centsBefore) {
        Total total = new Total();
        total.customer = customer;
        total.purchases = purchasesBefore + 1;
        total.cents = Math.addExact(centsBefore, cents);
        return total;
    }
}
