package app;

class Names {
  static String server() {
    return "Hearth";
  }
}
