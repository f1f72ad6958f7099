package app;

import greeting.Greeting;

public final class Main {
  public static void main(String[] args) {
    System.out.println(Greeting.to("world"));
  }

  private Main() {}
}
