package app

import greeting.greet

fun main() = println(greet("world"))
