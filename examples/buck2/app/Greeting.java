package app;

class Greeting {
  static String text() {
    return "Hello from " + Names.server();
  }
}
