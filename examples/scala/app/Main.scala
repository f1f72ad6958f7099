package app

import greeting.Greeting.greet

object Main {
  def main(args: Array[String]): Unit = println(greet("world"))
}
