package greeting

object Greeting {
  def greet(name: String): String = s"Hello, $name, from a warm Scala compiler."
}
