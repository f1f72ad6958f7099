package greeting

fun greet(name: String): String = "Hello, $name, from a warm Kotlin compiler."
